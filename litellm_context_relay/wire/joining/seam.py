"""Finds where a model's second try goes on from the text that a broken stream has left."""

_LEAST_OVERLAP = 12
_ASKED_OVERLAP = 40
_LONGEST_PREAMBLE = 400
"""Characters that an answer may spend besides repeating the old text, before it is given up."""
_PLAIN_QUOTES = str.maketrans("\u2018\u2019\u201c\u201d", "''\"\"")


class Seam:
    """Cuts from a new text, piece by piece, all that comes up to the end of the old one.

    With the old text "and so the cel", the new text "Sure: and so the cellar flooded" leaves "lar flooded".
    """

    def __init__(self, old: str) -> None:
        self.old = old
        self._ending = _unique_ending(_squeezed(old))
        self._searched = ""
        self._allowance = 2 * len(old) + _LONGEST_PREAMBLE
        self._has_matched = not self._ending
        self._spaces = old[len(old.rstrip()) :]
        """The white space after the old text's last word, which the client has already."""
        self._rest: list[str] = []
        self.has_joined = self._has_matched
        """The new answer goes on from the old one, so the client may have the rest of it."""

    @property
    def is_lost(self) -> bool:
        """The new answer will never join."""
        return not self._has_matched and self._allowance < 0

    @property
    def text(self) -> str:
        """The old text, and all that has been joined to it."""
        return self.old + "".join(self._rest)

    @property
    def last_words(self) -> str:
        """What the model is asked to begin with."""
        start, left = len(self.old), max(len(self._ending), _ASKED_OVERLAP)
        while start and left:
            start -= 1
            left -= not self.old[start].isspace()
        at_word = self.old.rfind(" ", max(start - _ASKED_OVERLAP, 0), start + 1)
        return self.old[at_word if at_word >= 0 else start :].strip()

    def cut(self, piece: str) -> str:
        """The part of the new text's next piece that the client is to get."""
        if not self._has_matched:
            piece = self._after_ending(piece)
            if not self._has_matched:
                return ""
        while piece and self._spaces.startswith(piece[0]):
            piece, self._spaces = piece[1:], self._spaces[1:]
        self._spaces = "" if piece else self._spaces
        self._rest.append(piece)
        # An answer that only repeats half a word would pass for a finished one.
        self.has_joined |= bool(piece) or not self.old.rstrip()[-1:].isalnum()
        return piece

    def end_text(self) -> None:
        """The new answer has begun something else, such as a call. It joins now or never."""
        self.has_joined, self._allowance = self._has_matched, -1

    def _after_ending(self, piece: str) -> str:
        if self.is_lost:
            return ""
        self._searched = self._searched[-len(self._ending) :] + _squeezed(piece)
        if (at := self._searched.find(self._ending)) < 0:
            self._allowance -= len(piece)
            return ""
        self._has_matched, after = True, len(self._searched) - at - len(self._ending)
        places = [place for place, character in enumerate(piece) if not character.isspace()]
        return piece[places[-after - 1] + 1 :]


def _squeezed(text: str) -> str:
    """Without the white space and the kinds of quotation marks, in which a repetition often differs."""
    return "".join(text.split()).translate(_PLAIN_QUOTES)


def _unique_ending(text: str) -> str:
    """An ending that occurs nowhere else in `text`, so that an answer which starts again is not joined too early."""
    length = _LEAST_OVERLAP
    while length < len(text) and text.find(text[-length:]) < len(text) - length:
        length += length // 4
    return text[-length:]
