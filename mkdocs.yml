site_name: mintime_jax
use_directory_urls: false  # so that it opens without a server
theme:
  name: readthedocs
validation:
  anchors: warn
nav:
  - index.md
  - Guides: [problems.md, models.md, phases.md, options.md, feedback.md, planner.md, regions.md, routing.md, command.md, devices.md]
  - How it works: [method.md, proof.md, architecture.md]
  - Reference: [api.md, reference.md, gallery.md, benchmarks.md, file-format.md]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            filters: ["!^_"]
            inherited_members: true
            merge_init_into_class: true
            show_root_heading: true
            show_source: false
            docstring_options:
              warn_missing_types: false
              warn_unknown_params: false
