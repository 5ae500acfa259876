"""Find what a molecule's `source` says is assumed.

To hide an assumption is worse than to quote a sentence in vain. So only the plain denials listed here are passed
over. "No cross-relaxation is assumed" is not one of them: it may well mean that there is taken to be none.
"""

import re

_MENTION = re.compile(r"\bassum(?:e|ing|ption)", re.IGNORECASE)

_VALUES = r"(?:values?|numbers?|parameters?|quantit(?:y|ies)|constants?|data|inputs?|times?|T[12]\*?|shifts?)"
_NO_VALUES = rf"no {_VALUES}(?:(?:, {_VALUES})*,? n?or {_VALUES})?"
_NOTHING = rf"(?:nothing|none(?: of (?:them|(?:these|those|the)(?: {_VALUES})?))?|{_NO_VALUES})"
_IS = r"(?:(?:here|is|are|was|were|has|have|had|been|needs|need|to|be) )*"
_DENIALS = (
    rf"{_NOTHING} {_IS}assumed",
    rf"(?:not|never|nor|\w+n['’]t|rather than|instead of) {_IS}assumed",
    rf"(?:no|without(?: any)?) {_IS}(?:assumptions?|assumed {_VALUES})(?: {_IS}(?:made|used|needed))?",
    rf"assum(?:ed|ptions?)(?: {_VALUES})? ?[:=–—-] ?(?:{_NOTHING}|n/a)",
    r"assum(?:e[ds]?|ing) nothing",
    rf"assum(?:ed|ptions?)(?: {_VALUES})? ?: ?(?:no|[–—-])(?= ?(?:[.;]|$))",
)
# A denial ends its clause: "not assumed to be equal" and "Assumed: no T1 anisotropy" say more.
_CLAUSE_END = r"(?: (?:here|at all|anywhere))?(?= ?(?:[.,;:!()–—]|- |$)| (?:and|but|as|since|because)\b)"
_DENIAL = re.compile(rf"\b(?:{'|'.join(_DENIALS)}){_CLAUSE_END}", re.IGNORECASE)
_EXCEPTION = re.compile(
    r"\b(?:except\w*|apart from|aside from|other than|besides|beyond|save|bar(?:ring)?|unless|only|however"
    r"|(?:al)?though|but(?! (?:measured|fitted|taken|read|calculated|computed)\b)"
    r"|(?:is|are|was|were)(?= ?(?:[.;]|$)))\b",
    re.IGNORECASE,
)


def assumed_in(source: str) -> str:
    """The text from the first sentence that speaks of assuming and does not just deny it. Empty if there is none."""
    sentences = re.split(r"(?<=\.) ", " ".join(source.split()))
    for index, sentence in enumerate(sentences):
        if not _MENTION.search(sentence):
            continue
        following = "".join(sentences[index + 1 : index + 2])
        qualified = _EXCEPTION.search(sentence) or _EXCEPTION.match(following)
        if qualified or _MENTION.search(_DENIAL.sub("", sentence)):
            # "Nothing else is assumed" points to the sentence before it.
            refers_back = index and re.search(r"\b(?:nothing else|no other)\b", sentence, re.IGNORECASE)
            return " ".join(sentences[index - 1 if refers_back else index :])
    return ""
