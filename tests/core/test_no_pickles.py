import re
from pathlib import Path

import elmix

# torch.distributed's *_object collectives pickle, as torch.load does.
UNPICKLING = re.compile(
    r"(import|from) (cloud)?pickle|torch\.load\(|allow_pickle=True|read_pickle"
    r"|(gather|broadcast|scatter|recv)_object"
)


def unpickles(source):
    return UNPICKLING.search(source.replace("safetensors.torch", ""))


def test_the_source_has_no_way_to_unpickle():
    sources = list(Path(elmix.__file__).parent.rglob("*.py"))
    assert len(sources) > 20
    assert [path for path in sources if unpickles(path.read_text("utf-8"))] == []
