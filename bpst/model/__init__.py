"""The model: terms, penalties, observation operators and constraints."""
