"""Scores against public annotations. `validate.py` runs the `main` of each in `needs.NEEDS`."""
