"""What comes in and what goes out: readers, input checks, saved indexes and publishing."""
