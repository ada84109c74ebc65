"""What Redis holds. Every later release must open these, so a field is only ever added, with a default."""
