site_name: lrpd
site_description: Low-rank plus diagonal covariances, at a cost linear in the dimension
site_dir: build/site
strict: true
exclude_docs: "*.py"
hooks: [docs/equations.py]
validation:
  nav: { omitted_files: warn }
  links: { anchors: warn, unrecognized_links: warn }

theme:
  name: material
  font: false
  features: [content.code.copy, navigation.footer, navigation.sections, search.highlight]

markdown_extensions:
  - tables
  - toc: { permalink: true }
  - pymdownx.arithmatex: { generic: true }
  - pymdownx.highlight
  - pymdownx.superfences

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [python]
          options:
            docstring_style: numpy
            docstring_section_style: list
            docstring_options: { warn_missing_types: false }
            filters: ["!^_", "^__matmul__$"]
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_bases: false
            show_root_heading: true
            show_root_full_path: false
            show_source: false

nav:
  - Start: index.md
  - installation.md
  - Tutorials:
      - tutorials/riccati.md
      - tutorials/field.md
      - tutorials/nonlinear.md
      - tutorials/control.md
      - tutorials/gaps.md
      - tutorials/inference.md
  - Topics:
      - choosing.md
      - covariances.md
      - riccati.md
      - control.md
      - filtering.md
      - checking.md
      - nonlinear.md
      - exact.md
      - learning.md
      - inference.md
      - data.md
      - files.md
      - processes.md
      - embedding.md
  - Reference:
      - Overview: api.md
      - reference/covariances.md
      - reference/models.md
      - reference/riccati.md
      - reference/control.md
      - reference/filtering.md
      - reference/learning.md
      - reference/inference.md
      - reference/tools.md
  - Background:
      - mathematics.md
      - performance.md
      - limits.md
      - code.md
