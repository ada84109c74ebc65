"""ChatGPT logins: their token files, keeping them fresh, and making new ones."""
