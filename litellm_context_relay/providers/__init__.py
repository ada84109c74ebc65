"""What we know about providers: how they report quota and errors, what they refuse, and how ChatGPT signs in."""
