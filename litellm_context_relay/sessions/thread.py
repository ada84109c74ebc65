"""What is remembered about a conversation between its turns."""

from pydantic import BaseModel

from litellm_context_relay.adapting.reduction import Reduction
from litellm_context_relay.sessions.covered import Covered, Question


class Anchor(BaseModel, frozen=True):
    """The size of the history at the last turn, so that the next counts only what is new."""

    count: int
    prefix: str
    counted: int
    """Our count of those items."""
    offset: int = 0
    """What the provider reported, less our count of the whole request."""
    measured: int = 0
    """Our guess at the pictures, files and sounds that were in that request."""


class DueHandoff(BaseModel, frozen=True):
    """A note that a handoff has been asked for, so that Redis is searched for one only then."""

    name: str
    account: str
    expected_until: float
    """Until then, a missing record may still be on its way."""


class KeptHandoff(BaseModel, frozen=True):
    """Handoff text that stays in the requests to one account."""

    digest: str
    until: float
    covers: tuple[Covered, ...] = ()
    """A request that continues any of these gets it."""


class RecallCall(BaseModel, frozen=True):
    """One call of the recall tool, and the most tokens that its answer may take. It holds none of the answer."""

    query: str = ""
    ref: str = ""
    tokens: int


class Recalled(BaseModel, frozen=True):
    """What one turn recalled, which stays in view until the next compaction."""

    count: int
    prefix: str
    """The turn's request had `count` items past the leading ones, whose digest this is."""
    compaction: str
    lookups: tuple[RecallCall, ...]
    answered: bool = True
    """False for calls made beside one of the client's own, which the next turn answers."""
    passages: tuple[tuple[int, int, int, int], ...] = ()
    """Where the passages that the request got by itself stand in the history."""
    cached: bool = False
    """A cache mark stood after those passages."""
    edition: str = ""
    """Changes whenever text that was recalled before has changed, since thinking is signed over that."""


class WayBack(BaseModel, frozen=True):
    """An account that a session has left for a short fault, and when it last had a turn there."""

    account: str
    used_at: float
    failed_returns: int = 0


class Told(BaseModel, frozen=True):
    """What the user believes of the replies, from the last notice or for want of one."""

    model: str
    shortened: bool = False


class Thread(BaseModel, frozen=True):
    """One history. A session id can cover several: the main conversation and its side calls."""

    id: str
    session: str
    at: float
    system: str = ""
    marks: tuple[str, ...] = ()
    """Digests of a few of its messages, by which it is known when its system text changes."""
    turns: int = 0
    """0 in a thread that release 0.1 stored."""
    sent_history: bool = False
    lead_size: int = 0
    """The characters of its system text and tools."""
    asked: str = ""
    """The marks of the messages with which its last requests ended."""
    question: Question | None = None
    """Without an id: its last message, if that may come back without its passages."""
    response: str = ""
    """The digest of its last reply's id, if the client may chain from that."""
    account: str | None = None
    since: float = 0
    avoid: str | None = None
    """The account on which its last stream broke."""
    broke_twice: bool = False
    """The one before broke there too."""
    way_back: WayBack | None = None
    told: Told | None = None
    is_cached: bool = False
    """A reply has reported input that was read from a prompt cache."""
    anchor: Anchor | None = None
    scale: float = 1
    """The account's tokens for each of ours, in the last compacted request."""
    ceilings: dict[str, int] = {}
    """By account: the largest estimate worth sending, after an overflow that the known window did not explain."""
    ceilings_at: float = 0
    too_large_for: tuple[str, ...] = ()
    reductions: dict[str, Reduction] = {}
    """By account: what to leave out, since it has refused this history's pictures, files, bytes or reasoning."""
    most_reported: int = 0
    """The most input tokens that its account has reported for it."""
    compaction: str | None = None
    """Points to its last compaction."""
    compacted_on: str | None = None
    """Its account, if the last turn there was compacted."""
    recalled: tuple[Recalled, ...] = ()
    due: DueHandoff | None = None
    kept: KeptHandoff | None = None
    indexed_at: float = 0
