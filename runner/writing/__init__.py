"""Files that go out: written whole or not at all, with text that stays text."""
