from litellm_context_relay.replay.owned import digests_in_items as item_marks
from litellm_context_relay.replay.owned import digests_in_reply as reply_marks
from litellm_context_relay.replay.owned import files_in_items, files_of, last_compaction

__all__ = ["files_in_items", "files_of", "item_marks", "last_compaction", "reply_marks"]
