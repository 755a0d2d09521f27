# Zensical builds the site from this file.
site_name: torch_hypcore
site_description: Subsets and clustering for hyperbolic embeddings, in PyTorch
use_directory_urls: false  # so that the built site can be opened without a server
exclude_docs: "*.py*"

theme:
  font: false
  features: [content.code.copy, navigation.sections]

markdown_extensions:
  - docs.hooks:Mathematics
  - pymdownx.superfences
  - toc: {permalink: true}

plugins:
  - search
  - mkdocstrings:
      handlers:
        python:
          options:
            extensions: ["docs/hooks.py:FenceDoctests"]
            heading_level: 3
            show_root_heading: true
            show_source: false
            show_bases: false
            separate_signature: true
            merge_init_into_class: true
            members_order: source
            inherited_members: [fit_predict, fit_transform, predict, transform]
            docstring_section_style: list
            docstring_options: {returns_multiple_items: false, returns_named_value: false}

nav:
  - Home: index.md
  - choosing.md
  - Guides:
      - guides/train.md
      - guides/wrong-labels.md
      - guides/long-tails.md
      - guides/label.md
      - guides/replay.md
      - guides/cluster.md
      - guides/similar.md
      - guides/duplicates.md
      - guides/shrink.md
      - guides/bound.md
      - glossary.md
  - Reference:
      - api.md
      - spaces.md
      - batches.md
      - trainers.md
      - files.md
      - tables.md
      - command.md
      - large-data.md
      - plots.md
      - backends.md
      - gpu.md
  - Evidence:
      - study.md
      - benchmarks.md
  - Proofs and internals:
      - methods.md
      - proofs.md
      - paper.md
      - architecture.md
