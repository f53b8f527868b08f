- id: psid-validate
  name: psid validate
  description: Check path-segment configuration files, each by itself.
  entry: psid validate
  language: python
  files: \.(xml|json)$

- id: psid-validate-domain
  name: psid validate --domain
  description: Check the directory given in `args` as one network, whichever of its files changed.
  entry: psid validate --domain
  language: python
  files: \.(xml|json)$
  pass_filenames: false
  args: [.]
