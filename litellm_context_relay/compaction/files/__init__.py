"""What a history says is in each file now, and which of that text the next edits are likeliest to quote."""
