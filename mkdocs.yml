site_name: optdsl
site_description: A modelling language for clearing markets, on Pyomo
use_directory_urls: false
hooks: [docs/hooks.py]
watch: [README.md, CONTRIBUTING.md]
exclude_docs: |
  /*.py
  __pycache__/

theme:
  name: material
  font: false
  features: [navigation.sections, navigation.footer, content.code.copy]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

markdown_extensions:
  - pymdownx.superfences
  - pymdownx.highlight
  - pymdownx.arithmatex: {generic: true}
  - toc: {permalink: true, toc_depth: 3}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_if_no_docstring: true
            show_signature_annotations: true
            merge_init_into_class: true
            docstring_style: google

nav:
  - Home: index.md
  - Guide:
      - clear-a-file.md
      - write-a-script.md
      - change-a-rule.md
      - write-a-mechanism.md
      - test-a-mechanism.md
      - examples.md
  - Mechanisms:
      - options.md
      - baskets.md
      - auction.md
      - welfare.md
      - batch.md
  - Reference:
      - language.md
      - commands.md
      - files.md
      - chains.md
      - layouts.md
      - results.md
      - solvers.md
      - numbers.md
      - comparing.md
      - properties.md
      - vocabulary.md
      - extending.md
      - plugins.md
      - api.md
  - Project:
      - benchmarks.md
      - architecture.md
      - contributing.md
