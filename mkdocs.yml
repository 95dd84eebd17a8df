site_name: distpolar
strict: true
use_directory_urls: false
hooks:
  - .ci/site_pages.py
theme:
  name: readthedocs
  highlightjs: false
extra_css:
  - site.css
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: numpy
            docstring_section_style: list
            heading_level: 3
            members_order: source
            separate_signature: true
            show_root_heading: true
            show_source: false
markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
validation:
  anchors: warn
  omitted_files: warn
nav:
  - index.md
  - tutorial.md
  - command-line.md
  - python.md
  - hosts.md
  - excitations.md
  - solids.md
  - operators.md
  - eigenpairs.md
  - formats.md
  - methods.md
  - performance.md
  - cluster.md
  - api.md
  - architecture.md
  - CONTRIBUTING.md
  - references.md
