- id: psid-validate
  name: psid validate
  description: Check path-segment configuration files, each by itself.
  entry: psid validate --skip-unrelated
  language: python
  files: \.(xml|json|ya?ml)$

- id: psid-validate-domain
  name: psid validate --domain
  description: Check the directory given in `args` as one network, whichever of its files changed.
  entry: psid validate --domain
  language: python
  files: \.(xml|json|ya?ml)$
  pass_filenames: false
  args: [.]
