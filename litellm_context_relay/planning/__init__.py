"""How fast each account's quota is being used, and when it will run out."""
