"""What a conversation remembers of its recalls: the queries and refs, from which the text is found again."""

from pydantic import BaseModel


class Lookup(BaseModel, frozen=True):
    """One call of the recall tool."""

    query: str = ""
    ref: str = ""
    tokens: int
    """The most that its answer takes."""


class Recalled(BaseModel, frozen=True):
    """The calls that the model made during one reply."""

    count: int
    """The history had this many items then, after the leading ones."""
    prefix: str
    """The digest of those items."""
    compaction: str
    """The pointer of the compaction under which the answers stay in view."""
    lookups: tuple[Lookup, ...]
    answered: bool = True
    """False while a call that came beside one of the client's own waits for the next turn."""
