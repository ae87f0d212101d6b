# `mkdocs build` writes the manual and the reference to build/site; `mkdocs serve` previews them.
site_name: jaxnorm
site_dir: build/site
use_directory_urls: false  # so that the pages open from a disk too
watch: [README.md, jaxnorm]

strict: true
validation:
  absolute_links: warn
  anchors: warn
  unrecognized_links: warn

hooks:
  - scripts/manual/pages.py
  - scripts/manual/reference.py
  - scripts/manual/dialect.py

theme:
  name: material
  font: false  # it would come from another host
  features: [navigation.sections, navigation.footer]

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc: {permalink: true, toc_depth: 2}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            docstring_style: google
            docstring_options:  # `Returns:` is one paragraph
              returns_multiple_items: false
              returns_named_value: false
            docstring_section_style: list
            extensions: [scripts/manual/signatures.py]
            filters: ["!^_"]
            inherited_members: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_if_no_docstring: true
            show_labels: false
            show_overloads: false
            show_root_full_path: false
            show_root_heading: true
            show_signature_annotations: true
            show_source: false
            signature_crossrefs: true
