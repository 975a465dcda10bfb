# `make docs` builds the site into build/site. mkdocs_hooks.py gathers its pages.
site_name: wavefolk
docs_dir: ../docs
site_dir: ../build/site
use_directory_urls: false # so that the pages also open from a disk
hooks: [mkdocs_hooks.py]

theme:
  name: material
  font: false # the site loads nothing from other hosts
  features: [navigation.sections, content.code.copy]

nav:
  - Home: README.md
  - docs/tutorial.md
  - Experiments: [docs/method.md, docs/models.md, docs/networks.md, docs/evaluation.md]
  - Collections: [docs/search.md, docs/recordings.md, docs/families.md, docs/page.md, docs/files.md]
  - Variation: [docs/variation.md, docs/tradition.md]
  - Programming: [docs/python.md, docs/reference.md, docs/json.md]
  - The project: [docs/performance.md, benchmarks/README.md, docs/contributing.md, CHANGELOG.md]

validation:
  omitted_files: warn
  anchors: warn
  unrecognized_links: warn

markdown_extensions:
  - pymdownx.highlight
  - pymdownx.superfences
  - toc:
      permalink: true
      toc_depth: 3
      slugify: !!python/object/apply:pymdownx.slugs.slugify { kwds: { case: lower } } # as on GitHub

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          paths: [..]
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: true
            members_order: source
            merge_init_into_class: true
            separate_signature: true
            show_signature_annotations: true
            filters: ["!^_"]
