site_name: tvrestore
site_description: Deblurring with no trained weights
site_dir: out/site
strict: true
validation:
  omitted_files: warn
  unrecognized_links: warn
  anchors: warn
theme:
  name: readthedocs
  highlightjs: false # It would be fetched from another host.
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            merge_init_into_class: true
            members_order: source
            show_bases: false
            show_root_heading: true
            show_source: false
            docstring_section_style: list
            docstring_options:
              warn_unknown_params: false
              warn_missing_types: false
nav:
  - index.md
  - Using it:
      - photographs.md
      - view.md
      - fuse.md
      - microscopy.md
      - napari.md
      - astronomy.md
      - python.md
      - scale.md
  - Reference:
      - command-line.md
      - api.md
      - formats.md
      - values.md
      - quality.md
      - speed.md
  - How it works:
      - how/objective.md
      - how/estimation.md
      - how/instruments.md
      - solver.md
      - paper.md
      - how/architecture.md
