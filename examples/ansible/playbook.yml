# Merges nodes/HOST.xml into each host's configuration, and saves it. Write those files by hand, or:
#
#   psid net render network.yaml --out nodes
#   ansible-playbook -i pe1,n1,pe2, --private-key ~/.ssh/id_ed25519 playbook.yml
- name: Configure path segments
  hosts: all
  gather_facts: false
  any_errors_fatal: true
  vars:
    ansible_connection: ansible.netcommon.netconf
    ansible_user: admin
  tasks:
    - name: Commit the node's file
      ansible.netcommon.netconf_config:
        content: >-
          <config xmlns="urn:ietf:params:xml:ns:netconf:base:1.0">
          {{ lookup('ansible.builtin.file', 'nodes/' ~ inventory_hostname ~ '.xml') }}
          </config>
        format: xml
        target: candidate
        lock: always
        validate: true
      notify: Save
  handlers:
    - name: Save
      ansible.netcommon.netconf_rpc:
        rpc: copy-config
        xmlns: urn:ietf:params:xml:ns:netconf:base:1.0
        content: <target><startup/></target><source><running/></source>
