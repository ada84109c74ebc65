"""State that belongs to one account: removed on a move, replaced from the store, or a reason to stay."""
