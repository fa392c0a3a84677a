"""From a location to rows, whatever the format of its files. `readers.Reader` is the entry."""
