"""From what a search finds to the final lists: rules that need all users at once, and lists for cold users."""
