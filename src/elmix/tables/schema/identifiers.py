"""Whether a column names people or things, judged by its name and by counts of its values."""

import re
import unicodedata

from elmix.config.tuning import FOLDS
from elmix.tables.read.dates import names_dates
from elmix.tables.read.names import words_of
from elmix.tables.schema.plan import ColumnKind
from elmix.tables.schema.rules import Rules
from elmix.tables.schema.survey import MANY, ColumnCounts

_MOST_YEARS = 400
_FEWEST_GROUPS = 10  # to split by an identifier unasked
_REPEATS = 0.02  # the least share of its rows that repeat a value, for the same

_ID = frozenset({"id", "identifier"})
_ALWAYS_ID = frozenset({"uid", "uuid", "guid", "mrn", "ssn"})
_PERSONAL = frozenset(
    {"patient", "subject", "participant", "person", "customer", "user", "first", "last", "full"}
    | {"name", "surname", "email", "phone", "address"}
)
_SERIAL = frozenset({"no", "nr", "num", "number", "#", "index", "idx", "row", "key", "record"})
_TIMES = frozenset({"year", "month", "week", "day", "hour", "time", "timestamp", "t", "step"})
_YEAR = re.compile(r"\b(yr|yyyy|years?|jahr|jaar|annee|anno|ano|rok)\b")

# These patterns match a name's plain words, in which a space may be there or not.
_PEOPLE = (
    "patient|subject|participant|person|customer|cust|client|user|contact|member|employee|staff"
    "|student|pupil|teacher|doctor|physician|surgeon|nurse|clinician|provider|owner|holder|manager"
    "|driver|passenger|guest|buyer|seller|applicant|respondent|interviewer|author|player|donor"
    "|recipient|sender|borrower|tenant|resident|mother|father|parent|spouse|child|guardian"
    "|salesperson|sales ?rep|(?<!re)agent|officer|inspector|operator|technician|supervisor"
    r"|assignee|reviewer|director|\bactor|artist|consultant|therapist|caregiver|instructor|farmer"
    "|beneficiary|insured|worker|cashier|payee|next ?of ?kin|dentist|midwife|lawyer|attorney"
    "|coach|candidate|voter|victim|witness|kunden?|patienten|mitarbeiter|cliente|paciente"
)
_PARTS = (
    "fi?rst|last|second|middle|given|christian|family|maiden|sur|fore|full|nick|legal|preferred"
)
_NAME_OF_PERSON = re.compile(
    rf"(first|last|middle|given|maiden|sur|nick) ?names?"
    rf"|({_PEOPLE})( ?s)? ?({_PARTS}|[flm])? ?(names?|nm\b)"
    rf"|\b({_PARTS}|[eflm]|lst|mid|pt|pat|emp|dr|rep|kin|host|billing|ship ?to) ?(names?|nme?)\b"
    r"|[a-z](full|family|fore)names?$|\b(screen|profile) ?names?$|contact ?person$"
    rf"|\bnames? ?(of ?)?(the ?)?({_PEOPLE}|{_PARTS})\b"
    rf"|\b({_PEOPLE}) ?(first|last)$"
    rf"|\b(nom|nome|nombre) ?(d[eou]l? ?)?({_PEOPLE})\b"
    r"|ansprechpartner|姓名|氏名|성명|фамилия"
    r"|(nach|familien|geburts) ?name|(\b|kunden|patienten)vor ?name|(voor|achter) ?naam"
    r"|(for|efter|etter)(namn|navn)|apellido|sobrenome|cognome|nazwisko|prenom"
    r"|^(nom|nome|nombre|naam)( ?(de ?famille|complet|completo))?$"
)
_CONTACT = re.compile(
    rf"^(({_PEOPLE}|home|work|mobile|cell|billing|shipping|street) ?)?"
    r"(e ?mail|(tele)?phone|address)( ?(address|line|number|no))?$"
)
_NUMBERED = (
    f"{_PEOPLE}|order|invoice|account|acct|ticket|serial|record|case|policy|claim|contract|loan"
    "|transaction|receipt|booking|reservation|tracking|card|passport|licen[cs]e|registration"
    "|reference|ref|phone|security|encounter|admission|sample|specimen|bestell|auftrags|rechnungs"
)
_NUMBER_OF_ONE = re.compile(rf"({_NUMBERED}) ?(number|nummer|num|nbr|no|nr|id|key|#)$")
_JOINED_ID = re.compile(rf"^({_PEOPLE})id$")
_KINDS = re.compile(
    r"\b(period|season|country|state|province|region|county|district|city|town|zip|zipcode|postal"
    r"|postcode|team|variety|species|breed|brand|make|model|product|type|category|occupation"
    r"|diag|diagnosis|dx|icd|drg|cpt|atc|ndc|loinc|drug|medication|procedure)\b"
)
_QUESTION = re.compile(r"^(has|have|is|same|no)\b|\b(known|missing|match|flag|changed|type)\b")


def is_named_like_identifier(name: str) -> bool:
    return bool(set(words_of(name)) & (_ID | _ALWAYS_ID))


def names_people(name: str) -> bool:
    """As "CONTACTLASTNAME", "patient's name" and "Prénom" do, and "product name" does not."""
    words = _plain_words(name)
    return bool(_NAME_OF_PERSON.search(words)) and not _QUESTION.search(words)


def _plain_words(name: str) -> str:
    unaccented = "".join(
        c for c in unicodedata.normalize("NFKD", name) if c.isascii() or c.isalpha()
    )
    return " ".join(words_of(unicodedata.normalize("NFC", unaccented)))


def is_identifier(counts: ColumnCounts, kind: ColumnKind, rules: Rules) -> bool:
    if kind == "date" or (kind == "number" and counts.fractions):
        return False
    words = set(words_of(counts.name))
    distinct, filled = counts.distinct, counts.filled
    if kind == "category" and counts.table_words:
        # Values that are rare at each site may be common overall.
        distinct = min(distinct, counts.table_words + distinct - counts.distinct_words)
    is_many = bool(counts.values_at.max() > MANY)
    most_differ = 2 * distinct > filled
    all_differ = distinct >= 0.95 * filled and filled > 2 * counts.sites
    is_yes_or_no = counts.values_at.max() <= 2 and not most_differ
    if (rules.keeps_groups or (rules.finds_keys and kind == "category")) and _is_key(counts):
        return True
    if rules.knows_names:
        plain = _plain_words(counts.name)
        is_contact = _CONTACT.search(plain) and not is_yes_or_no
        if kind == "category" and (is_contact or names_people(counts.name)):
            return True
        # An order may have several rows. A number that most rows share with others is a rank.
        is_varied = is_many or (distinct > MANY and 5 * distinct > filled)
        if _JOINED_ID.search(plain) or (is_varied and _NUMBER_OF_ONE.search(plain)):
            return True
        if _YEAR.fullmatch(plain.removesuffix(" id")) and counts.values_at.max() <= _MOST_YEARS:
            return False  # also if it is written as 2019/20
        if kind == "number" and _YEAR.search(plain) and not words & _ID:
            return False
    if is_named_like_identifier(counts.name):
        # A "region_id" with a few values is a category. A "patient_id" never is.
        return is_many or most_differ or words - _ID <= _PERSONAL | _ALWAYS_ID
    if kind == "category":
        is_personal = bool(words & _PERSONAL) and words <= _PERSONAL | _SERIAL
        return (is_personal and not is_yes_or_no) or all_differ or (is_many and most_differ)
    if not all_differ or filled < MANY or words & _TIMES or re.fullmatch(r"\w\d*", counts.name):
        return False
    return bool(counts.serial == counts.sites or (words and words <= _SERIAL | _PERSONAL))


def names_no_key(name: str) -> bool:
    """As a time, a place or a kind of thing does, however rare each of its values is."""
    is_time = names_year(name) or names_dates(name) or not _TIMES.isdisjoint(words_of(name))
    return is_time or bool(_KINDS.search(_plain_words(name)))


def names_year(name: str) -> bool:
    return bool(_YEAR.search(_plain_words(name)))


def _is_key(counts: ColumnCounts) -> bool:
    """Whether it names subjects, and has too many values to mean something else."""
    most = counts.values_at.max()
    is_varied = most >= _FEWEST_GROUPS or (most > 2 and counts.distinct > MANY)
    return bool(is_varied and counts.names_subjects) or counts.is_key


def repeats(counts: ColumnCounts, is_dated: bool) -> bool:
    """Whether an identifier has several rows for a value, and several values at a site."""
    distinct = counts.distinct
    # Rows that each site numbers from 1 look like subjects who attend all sites.
    may_restart = words_of(counts.name) == ["id"] or (is_dated and counts.serial == counts.sites)
    if (counts.names_subjects or counts.is_key) and not may_restart:
        distinct = _in_all(counts)
    return counts.distinct > counts.sites and distinct <= (1 - _REPEATS) * counts.filled


def has_enough_groups(counts: ColumnCounts) -> bool:
    """Whether whole values can be tested on. A few doctors are no sample of all doctors."""
    most = counts.values_at.max()
    if counts.names_subjects:
        # Numbers that restart at each site are fewer in all: at least one for each fold and a test.
        return bool(most > 2 and counts.distinct >= _FEWEST_GROUPS and _in_all(counts) > FOLDS)
    is_small = counts.filled <= _FEWEST_GROUPS * counts.distinct
    return bool(most > MANY or (most >= _FEWEST_GROUPS and is_small))


def _in_all(counts: ColumnCounts) -> int:
    """The most different subjects that all sites can have together."""
    return min(counts.distinct, counts.table_words or counts.distinct)
