site_name: spin_hpc
site_dir: build/site
use_directory_urls: false # so that the site can be read from a folder
theme: { name: readthedocs, highlightjs: false, navigation_depth: 2 }
extra_css: [site.css]
exclude_docs: renew/
validation: { omitted_files: warn, unrecognized_links: warn, anchors: warn }
markdown_extensions: [toc, tables, pymdownx.highlight, pymdownx.superfences]
plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            heading_level: 3
            show_root_heading: true
            show_root_full_path: false
            show_source: false
            show_bases: false
            show_signature: false
            members_order: source
            docstring_section_style: list
nav:
  - index.md
  - installation.md
  - tutorial.md
  - when.md
  - Guides:
      - guides/equations.md
      - guides/meshes.md
      - guides/flows.md
      - guides/stored.md
      - guides/switches.md
      - guides/runs.md
      - guides/studies.md
      - guides/linear.md
      - guides/petsc.md
      - guides/results.md
      - guides/clusters.md
      - guides/compiling.md
      - guides/gallery.md
  - Reference:
      - reference/python.md
      - reference/commands.md
      - reference/formats.md
      - measurements.md
  - Method:
      - method/paper.md
      - method/adaptive.md
      - method/error.md
      - method/projections.md
      - method/full.md
  - Development:
      - architecture.md
      - contributing.md
