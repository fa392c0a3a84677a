"""The release number, which packaging and reports both read."""

VERSION = "0.5.0"
