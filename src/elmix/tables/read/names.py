"""When two names of a column, a site or a category are the same, and how names are ordered."""

import re
import unicodedata

_INVISIBLE = dict.fromkeys(map(ord, "\0\ufeff\u200b\u200e\u200f\u2060"))


def tidy(name: str) -> str:
    """The name as it looks on a screen."""
    if not name.isascii() or "\0" in name:
        name = unicodedata.normalize("NFC", name).translate(_INVISIBLE)
    return " ".join(name.split())


def fold(name: str) -> str:
    return tidy(name).casefold()


def without_slips(name: str) -> str:
    """The same for "Oslo", "oslo." and the name in full-width letters."""
    return fold(unicodedata.normalize("NFKC", name)).removesuffix(".")


def words_of(name: str) -> list[str]:
    """The words of "patientID" or "visit_date", in lower case."""
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)
    return re.findall(r"[^\W\d_]+|#", spaced.lower())


class SiteFinder:
    """Finds a site by a name from another table, where "007" may have become "7"."""

    def __init__(self, names: list[str]) -> None:
        self._exact = {name: index for index, name in enumerate(names)}
        self._loose: dict[str, int] = {}
        for index, name in enumerate(names):
            key = self._loosen(name)
            self._loose[key] = -1 if key in self._loose else index

    def index(self, name: str) -> int:
        """−1 for a name that fits no site, or several."""
        if name in self._exact:
            return self._exact[name]
        return self._loose.get(self._loosen(name), -1)

    def has_twin(self, name: str) -> bool:
        return self._loose[self._loosen(name)] < 0

    @staticmethod
    def _loosen(name: str) -> str:
        name = without_slips(name)
        whole = re.fullmatch(r"0*([0-9]+)(?:[.,]0+)?", name)
        return whole[1] if whole else name
