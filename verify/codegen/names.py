"""A model's words, made safe as C identifiers, file names and comments."""

import re
import unicodedata
from collections.abc import Sequence
from hashlib import sha256

from ...models.errors import InputError

LONGEST = 40
"""With its longest suffix, a name then fits the 63 characters that C99 tells apart."""
_LONGEST_COMMENT = 200

_KEYWORDS = """alignas alignof and and_eq asm auto bitand bitor bool break case catch char class
compl concept const const_cast consteval constexpr constinit continue decltype default delete do
double dynamic_cast else enum explicit export extern false float for friend goto if inline int long
main mutable namespace new noexcept not not_eq nullptr operator or or_eq private protected public
register reinterpret_cast requires restrict return short signed sizeof static static_assert
static_cast struct switch template this thread_local throw true try typedef typeid typename typeof
union unsigned using virtual void volatile wchar_t while xor xor_eq"""
# With its folder on the include path, NAME.h would be found before the system's header.
_HEADERS = """aio alloca ar arduino assert byteswap complex conio corecrt cpio crtdefs ctype direct
dirent dlfcn elf endian err errno error fcntl features fenv fnmatch ftw getopt glob grp iconv
ieeefp intrin inttypes io iso646 langinfo libgen libintl limits link locale malloc math memory
monetary mqueue netdb newlib paths poll process pthread pwd reent regex sal sched search semaphore
setjmp share signal spawn stdalign stdarg stdatomic stdbit stdbool stdckdint stddef stdint stdio
stdlib stdnoreturn string strings syscall syslimits syslog tar tchar termios tgmath threads time
uchar ucontext ulimit unistd utime utmp vadefs values vcruntime wait wchar wctype windows wordexp
xlocale"""
_TAKEN = frozenset(f"{_KEYWORDS} {_HEADERS}".split())
_DEVICES = re.compile(r"con|prn|aux|nul|(com|lpt)\d")


def c_name(text: str) -> str:
    """The stem of both files, and the prefix of every name in them."""
    word = _word(text)
    if not word or (not text.isascii() and len(word) < 3):
        word = f"loop_{_tag(text)}"
    elif word[0].isdigit():
        word = f"loop_{word}"
    elif word.lower() in _TAKEN or _DEVICES.fullmatch(word.lower()):
        word = f"{word}_loop"
    return _shortened(word, text, LONGEST)


def chosen_name(text: str) -> str:
    """A name that the user gave is never changed in silence."""
    if (safe := c_name(text)) != text:
        raise InputError(
            f"--name: found {text[:60]!r}, which is not safe as a C name and a file name. Give up "
            f"to {LONGEST} letters, digits and single underscores that start with a letter, and "
            f"are no keyword or system header: {safe}, for example."
        )
    return text


def constants(names: Sequence[str]) -> list[str]:
    """The end of a constant's name for each signal, no two alike."""
    words = [_shortened(_word(name), name, 20).upper() for name in names]
    taken = {word for word in words if word and words.count(word) == 1}
    found = []
    for i, word in enumerate(words):
        if not word or words.count(word) > 1:
            word = f"{word}_{i}".lstrip("_")
            while word in taken:
                word += f"_{i}"
            taken.add(word)
        found.append(word)
    return found


def comment(text: object) -> str:
    """One line of ASCII that can neither end its comment, start another, nor join the next line."""
    spelled = "".join(
        c if " " <= c <= "~" and c != "\\" else f"<U+{ord(c):04X}>"
        for c in str(text)[:_LONGEST_COMMENT]
    )
    # The pairs are those of comments and trigraphs, and the templates' mark for the C name.
    return re.sub(r"\*(?=/)|/(?=[*/])|\?(?=\?)|@(?=[@_])", r"\g<0> ", spelled)


def _word(text: str) -> str:
    bare = "".join(c for c in unicodedata.normalize("NFKD", text) if not unicodedata.combining(c))
    return "_".join(re.findall(r"[A-Za-z0-9]+", bare))


def _shortened(word: str, text: str, most: int) -> str:
    return word if len(word) <= most else f"{word[: most - 7].rstrip('_')}_{_tag(text)}"


def _tag(text: str) -> str:
    return sha256(text.encode(errors="backslashreplace")).hexdigest()[:6]
