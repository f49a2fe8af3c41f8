"""Guessing the legacy code page of a text, from as little as one word.

Detectors that rest on letter statistics (charset-normalizer, chardet) need sentences, and a table
often has one accented header. So each code page is asked instead whether it turns the bytes into
words that one language could spell.
"""

import re
from collections import Counter
from collections.abc import Collection, Iterator

from dfa4sil.study.wording import fold

_SAMPLE_BYTES = 200_000
_SAMPLE_WORDS = 300
# The small letters beyond ASCII of each language. Those after the space are rare in it.
_LATIN = {
    "cp1252": "äöüß|éèêàçôîâûœ ëïùü|áéíóúñ ü|áéíóúãõçâêô à|àèéìòù|åäöé|æøåé|áéíóúðæö ýþ|ëéïèö",
    "cp1250": "ąćęłńóśźż|áčďéěíňřšťúůýž ó|áčďéíľňôšťúýž äóĺŕ|áéíóöőúüű|čćđšž|ăâîşţ",
    "cp1254": "çğıöşüİ âî",
    "cp1257": "ąčęėįšųūž|āčēģīķļņšūž|õäöüšž",
}
_OTHER = {
    "cp1251": "абвгдежзиклмнопрстучыья йфхцшщъэюё|абвгдезиіклмнопрстуья жйфхцчшщюєїґ"
    "|абвгдезијклмнопрсту ђжљњћфхцчџш",
    "koi8_r": "абвгдежзиклмнопрстучыья йфхцшщъэюё",
    "cp1253": "αάγδεέηήιίκλμνοόπρσςτυύω βζθξφχψώϊϋΐ",
    "cp1255": "אבדהוחילמםנןעפקרשת גזטךכסףץצ",
    "cp1256": "ابةتحدرسعفقكلمنهويأ ءآؤإئثجخذزشصضطظغىپچژگک",
}
# The two-byte codes of the characters in everyday use, as each standard groups them.
_COMMON = {
    "gb18030": ((0xA1A1, 0xA3FE), (0xA6A1, 0xA6D8), (0xB0A1, 0xD7F9)),
    "cp949": ((0xA1A1, 0xA3FE), (0xA5C1, 0xA5F8), (0xB0A1, 0xC8FE)),
    "cp950": ((0xA140, 0xC67E),),
    "cp932": ((0x8140, 0x83D6), (0x889F, 0x9872)),
}
_SIGNS = "µ°²³¹±×÷·–—‘’“”„«»…•€£§®©™‰½¼¾ºª´№\xa0"
# Signs that stand between two letters in units and names.
_JOINING = "µ·–—’´×\xa0"


def likeliest_code_page(data: bytes, expected: Collection[str] = ()) -> str:
    """The code page under which most `expected` names appear, and then the fewest odd letters."""
    sample = b"\n".join(_foreign_lines(data))
    names = [fold(name) for name in expected if not name.isascii()][:_SAMPLE_WORDS]
    ranks = {}
    for page in (*_LATIN, *_OTHER, *_COMMON):
        try:
            text = sample.decode(page)
        except UnicodeDecodeError:
            continue
        folded = fold(text) if names else ""
        ranks[page] = (-sum(name in folded for name in names), _oddity(text, page))
    for page in sorted(ranks, key=ranks.__getitem__):
        try:
            data.decode(page)
        except UnicodeDecodeError:
            continue
        return page
    return "latin-1"


def _foreign_lines(data: bytes) -> Iterator[bytes]:
    size = 0
    for line in data.splitlines():
        if not line.isascii():
            yield line
            if (size := size + len(line)) > _SAMPLE_BYTES:
                return


def _oddity(text: str, page: str) -> float:
    """About the share of the characters beyond ASCII that are out of place."""
    runs = re.findall(r"[A-Za-z\x80-\U0010ffff]+", text)
    words = list(dict.fromkeys(word for word in runs if not word.isascii()))[:_SAMPLE_WORDS]
    letters = Counter(letter for word in words for letter in word if not letter.isascii())
    total = max(letters.total(), 1)
    if page in _COMMON:
        odd = sum(n for letter, n in letters.items() if not _is_common(letter, page))
        # Latin words with accents make ideographs too, but then amid their other letters.
        odd += sum(len(re.findall(r"[a-z][^A-Za-z](?![^A-Za-z])", word)) for word in words)
        # Korean's codes all spell Chinese too, which grows unlikely as they grow many.
        doubt = 0.5 / total if page == "cp949" else 0.14
        return odd / total + doubt + 0.1 / total
    latin = page in _LATIN
    languages = (_LATIN | _OTHER)[page].split("|")
    spelling = min(_misspelt(letters, one) for one in languages)
    shape = sum(_misshapen(word, latin) for word in words)
    if page != "cp1252":
        return (spelling + shape) / total + (0.05 if latin else 0.06)
    # Western text is by far the likeliest, and its names often come from several languages.
    apart = sum(min(_misspelt(Counter(word), one) for one in languages) for word in words)
    return (0.9 * apart + 0.1 * spelling + shape) / total


def _is_common(letter: str, page: str) -> bool:
    code = int.from_bytes(letter.encode(page, "replace"))
    if page in ("gb18030", "cp949") and code & 0xFF < 0xA1:
        return False
    return any(low <= code <= high for low, high in _COMMON[page])


def _misspelt(letters: Counter[str], alphabet: str) -> float:
    usual, _, rare = alphabet.partition(" ")
    costs = dict.fromkeys(rare + rare.upper(), 0.4) | dict.fromkeys(usual + usual.upper(), 0.0)
    foreign = (letter for letter in letters if not letter.isascii() and letter not in _SIGNS)
    return sum(letters[letter] * costs.get(letter, 1) for letter in foreign)


def _misshapen(word: str, latin: bool) -> float:
    """Signs among letters, capitals after small letters, and a mixture of scripts."""
    odd = 0.0
    for before, letter, after in zip(" " + word, word, word[1:] + " ", strict=False):
        if letter in _SIGNS and letter not in _JOINING:
            odd += before != " " and (after != " " or not before.isascii()) and before != "µ"
        elif not (letter + before).isascii() and before not in _SIGNS:
            odd += before.islower() and letter.isupper()
        odd += letter in "ςםןךףץ" and after.isalpha()
    foreign = [letter for letter in word if not letter.isascii() and letter not in _SIGNS]
    plain = any(map(str.isascii, word))
    if latin:
        return odd + (len(foreign) / 2 if not plain and len(set(foreign)) > 2 else 0)
    # Capitals throughout are what one Cyrillic code page makes of the other's small letters.
    shouted = len(foreign) > 4 and word[1:].isupper()
    return odd + (len(foreign) if plain else len(foreign) / 4 * shouted)
