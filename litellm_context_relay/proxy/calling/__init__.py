"""The call to an account: one attempt, its stream and its failure, and the rounds and summaries built from it."""
