"""Sinus rhythm, AF, pacing and premature beats, from RR intervals and atrial activity."""
