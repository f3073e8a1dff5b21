"""Whether a column's name says that it identifies those whom the rows are about."""

import re

from elmix.tables.read.names import words_of

_SUBJECTS = (
    "patient|subject|subj|participant|person|individual|respondent|customer|client|user|student"
    "|pupil|employee|donor|proband|patienten|paciente|kunden?|cliente|pat|case|mouse|rat"
)
# Alone these may mean something else, as "PT" does in a laboratory.
_WITH_A_KEY = (
    "pt|pts|sub|ppt|indiv|resp|cust|emp|member|child|infant|mother|study|household|hh|family"
    "|animal|nhs|(medical ?)?record"
)
_KEYS = "id|identifier|u?uid|key|code|no|nr|num|number|nummer|nbr|ref|#|idx|index|hash|name"
_SUBJECT = re.compile(
    r"((u|unique|anon|anonymous|hashed|masked|pseudo|study|src|source) ?)?"
    rf"(({_SUBJECTS})( s)?( ?({_KEYS}))*|({_WITH_A_KEY})( ?({_KEYS}))+"
    rf"|(id|no|num|nr) ?(of )?({_SUBJECTS})|(({_SUBJECTS}) )?(mrn|ssn)( ?({_KEYS}))?"
    r"|id|pid|(full ?)?name|e ?mail)"
)

# As databases write them, with the words run together: "uniquepid", "patienthealthsystemstayid".
_JOINED = re.compile(
    r"(u|unique|anon|hashed|masked|pseudo|study|global|master)(pid|pt|ptid|patid)"
    r"|(patient|subject|person|participant)[a-z]*(stay|visit|unique)id|(pat|pt)(ient)?(id|no|num|nr)|e?mpi|pseudonym"
)


def names_keys(name: str) -> bool:
    """`names_subjects`, with the names that version 4 of the rules added."""
    return names_subjects(name) or bool(_JOINED.fullmatch("".join(words_of(name))))


def names_subjects(name: str) -> bool:
    """As "patient", "pat_key", "USUBJID" and "MRN" do, and "doctor_id" and "patients" do not."""
    return bool(_SUBJECT.fullmatch(" ".join(words_of(name))))
