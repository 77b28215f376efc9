"""The recurrences that have no public name, among which `Auto` chooses."""
