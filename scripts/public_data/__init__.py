"""The public ECGs behind the measured figures: which they are, and how to fetch them."""
