site_name: ivqte
strict: true
use_directory_urls: false
hooks: [tools/site.py]
watch: [README.md, vignettes, ivqte]
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: material
  font: false
  palette: {primary: white, accent: blue}
  features: [content.code.copy, navigation.sections, navigation.footer, search.highlight]
extra_css: [site.css]
markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.escapeall
  - pymdownx.arithmatex: {generic: true}
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_style: numpy
            docstring_section_style: list
            # Several parameters share one entry, and their types are in the signature.
            docstring_options: {warn_unknown_params: false, warn_missing_types: false}
            extensions: [tools/examples.py]
            filters: ["!^_", "!^(key|is_fixed)$"]
            members_order: source
            separate_signature: true
            show_bases: false
            show_root_full_path: false
            show_root_heading: true
            show_source: false
nav:
  - Home: README.md
  - Guide:
      - assumptions.md
      - choosing.md
      - formulas.md
      - results.md
      - inference.md
      - trials.md
      - bounds.md
      - tables.md
      - coming-from.md
  - Notebooks:
      - vignettes/1_quick_start.md
      - vignettes/2_choosing_an_estimator.md
      - vignettes/3_a_whole_paper.md
      - vignettes/aai2002.md
      - vignettes/abadie2003.md
      - vignettes/fm2007.md
      - vignettes/hit1998.md
      - vignettes/hll2018.md
  - Evidence:
      - replication.md
      - coverage.md
      - performance.md
  - Reference:
      - api.md
      - reference.md
      - methods.md
      - storage.md
      - upgrading.md
      - data/README.md
      - architecture.md
