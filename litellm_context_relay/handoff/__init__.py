"""The life of a handoff: written in the background, injected after a real switch, deleted after a finished reply."""
