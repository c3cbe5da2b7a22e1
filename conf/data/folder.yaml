defaults:
  - loading

folder: ???
content_pattern: null  # a regular expression that finds the content in a path; by default the sub-folder, or the file
memory_mb: 2048  # for decoded images
