# The outputs of earlier releases must stay as they were written.
exclude: ^tests/(released/0\.|cohort/results/version_)
repos:
  - repo: local
    hooks:
      - id: ruff-check
        name: ruff check
        entry: ruff check --fix --force-exclude
        language: python
        additional_dependencies: [ruff]
        types: [python]
      - id: ruff-format
        name: ruff format
        entry: ruff format --force-exclude
        language: python
        additional_dependencies: [ruff]
        types: [python]
      - id: no-recordings
        name: no recordings in the repository
        entry: Recordings are not committed. Make the signal in the test, or see docs/data.md.
        language: fail
        files: (?i)\.(dat|hea|mat|edf|dcm|scp|ecg)$
