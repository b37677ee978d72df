site_name: torchrepol
site_description: Ventricular repolarization indices for whole ECG cohorts, as differentiable PyTorch operations
strict: true
# The pages open straight from the folder, without a web server.
use_directory_urls: false
hooks: [docs/tools/hooks.py]
exclude_docs: /tools/
not_in_nav: /source/
watch: [README.md, torchrepol]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  # The system's fonts, so that no page needs the network.
  font: false
  icon:
    logo: material/heart-pulse
  palette:
    primary: blue grey
    accent: blue
  features:
    - content.code.copy
    - navigation.footer
    - navigation.tabs
    - search.highlight
    - toc.follow
extra:
  generator: false
extra_css: [assets/manual.css]

markdown_extensions:
  - admonition
  - pymdownx.arithmatex:
      generic: true
      inline_syntax: [dollar]
      block_syntax: [dollar]
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options:
              # The signatures have the types.
              warn_missing_types: false
            extensions: [docs/tools/docstring_types.py]
            filters: ["!^_", "!^extra_repr$"]
            members_order: alphabetical
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_root_full_path: false
            show_root_toc_entry: false
            show_signature_annotations: true
            show_source: false
            show_symbol_type_heading: true

nav:
  - Start:
      - index.md
      - install.md
      - upgrading.md
      - glossary.md
  - Guides:
      - cohorts.md
      - formats.md
      - report.md
      - review.md
      - exclusions.md
      - statistics.md
      - holters.md
      - within-patient.md
      - studies.md
      - functional.md
      - learning.md
  - Examples:
      - examples/one-ecg.md
      - examples/two-groups.md
      - examples/holter.md
      - examples/v-index.md
      - worked-study.md
  - Methods:
      - methods/beats.md
      - methods/delineation.md
      - model-card.md
      - methods/martinez.md
      - methods/intervals.md
      - methods/vcg.md
      - methods/vindex.md
      - methods/vindex-robust.md
      - methods/tmr.md
      - methods/profiles.md
      - methods/spectrum.md
      - methods/dynamics.md
      - methods/alternans.md
      - references.md
  - Reference:
      - columns.md
      - settings.md
      - Python API:
          - api/torchrepol.md
          - api/cohort.md
          - api/io.md
          - api/functional.md
          - api/nn.md
          - api/transforms.md
          - api/sklearn.md
          - api/ops.md
          - api/report.md
          - api/simulate.md
          - api/other.md
  - Evidence:
      - validation.md
      - data.md
      - performance.md
  - Development:
      - contributing.md
      - architecture.md
