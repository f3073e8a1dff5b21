import re
from pathlib import Path

import elmix

# torch.distributed's *_object collectives pickle, as torch.load does.
UNPICKLING = re.compile(
    r"(import|from) (cloud)?pickle|torch\.load\(|allow_pickle=True|read_pickle"
    r"|(gather|broadcast|scatter|recv)_object"
)


def test_the_source_has_no_way_to_unpickle():
    sources = list(Path(elmix.__file__).parent.rglob("*.py"))
    assert len(sources) > 20
    texts = {path.name: path.read_text().replace("safetensors.torch", "") for path in sources}
    assert [name for name, text in texts.items() if UNPICKLING.search(text)] == []
