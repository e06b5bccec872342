site_name: gpopinf
site_description: Dynamical models with honest error bars, learned from sparse and noisy data
docs_dir: ..
site_dir: ../../site
use_directory_urls: false # so that the site opens from the disk
strict: true
exclude_docs: |
  *.py
  __pycache__/
  tools/*.y*ml
hooks: [hooks.py]
plugins: [search, offline] # the second puts the index in a script, which a page on disk may load
extra: {polyfills: [tools/iframe-worker.js]}
extra_css: [tools/site.css]

validation:
  omitted_files: warn
  absolute_links: warn
  unrecognized_links: warn
  anchors: warn

theme:
  name: material
  font: false
  palette: {primary: blue grey, accent: blue}
  features: [content.code.copy, navigation.footer, navigation.sections, toc.integrate]

markdown_extensions:
  - tables
  - toc: {permalink: true}
  - pymdownx.arithmatex: {generic: true}
  - pymdownx.highlight
  - pymdownx.superfences:
      custom_fences:
        - name: math
          class: arithmatex
          format: !!python/object/apply:pymdownx.arithmatex.arithmatex_fenced_format
            kwds: {mode: generic, tag: div}

nav:
  - Overview: index.md
  - install.md
  - choosing.md
  - Guides:
      - guides/snapshots.md
      - guides/sensor.md
      - guides/python.md
      - guides/inputs.md
      - guides/parameters.md
      - guides/study.md
      - guides/paraview.md
      - guides/ode.md
      - guides/paper.md
  - Reference:
      - settings.md
      - files.md
      - outputs.md
      - time.md
      - equations.md
      - parameters.md
      - questions.md
      - updates.md
      - basis.md
      - python.md
      - api.md
      - workflow.md
      - warnings.md
      - glossary.md
  - Background:
      - idea.md
      - method.md
      - paper.md
      - accuracy.md
      - performance.md
  - Project:
      - development.md
      - changelog.md
