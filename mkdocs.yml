site_name: tsfast
site_description: Fused kernels that make PyTorch time-series models faster
site_dir: build/site
strict: true
use_directory_urls: false  # So that the site also opens from disk.

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

exclude_docs: site/*.py

theme:
  name: readthedocs
  highlightjs: false  # It needs the internet, so Pygments colours the code instead.
  navigation_depth: 2

extra_css: [site/extra.css]

markdown_extensions:
  - pymdownx.highlight:
      noclasses: true
  - pymdownx.superfences
  - toc:
      permalink: "#"

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [.]
          options:
            docstring_options: {returns_multiple_items: false, returns_named_value: false}
            docstring_section_style: list
            extensions: [dataclasses, docs/site/train_config.py]
            filters: ["!^_", "!^extra_repr$"]
            group_by_category: false
            inherited_members: [forward]
            merge_init_into_class: true
            members_order: source
            line_length: 100
            separate_signature: true
            show_bases: false
            show_root_toc_entry: false
            show_source: false

nav:
  - Manual:
      - index.md
      - drop-in.md
      - layers.md
      - selective.md
      - models.md
      - training.md
      - tables.md
      - benchmarks.md
  - Reference:
      - reference/accelerate.md
      - reference/backends.md
      - reference/training.md
      - reference/tables.md
      - reference/export.md
      - reference/model-speeds.md
      - reference/op-speeds.md
      - reference/accuracy.md
  - API:
      - tsfast: api/tsfast.md
      - tsfast.functional: api/functional.md
      - tsfast.models: api/models.md
      - tsfast.losses: api/losses.md
      - tsfast.selective: api/selective.md
      - tsfast.training: api/training.md
  - Internals:
      - internals/architecture.md
      - internals/extending.md
      - internals/testing.md
      - internals/gpu-kernels.md
      - internals/gpu-model.md
