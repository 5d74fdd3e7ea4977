# Installs or upgrades a fleet from the folder that `dcn provision` wrote:
#   ansible-playbook -i out/inventory.yml deploy/playbook.yml -e dcn_wheel=$PWD/dist/dcn-VERSION.whl
#
# dcn_wheel     The software. Leave it out to install only the bundles.
# dcn_batch     The most nodes to restart together, up to 5. Command nodes go one by one.
# dcn_steady_s  How long a node must have run before it counts as healthy (10).
# dcn_wait_s    About how long to wait for health (120).
# dcn_force     Go on though a machine is another site's, or no other command node answers.
# dcn_root      Install under this folder, and start nothing.

- name: Command nodes
  hosts: dcn_command_nodes
  serial: 1
  <<: &install
    any_errors_fatal: true
    gather_facts: false
    become: true
    vars:
      root: "{{ dcn_root | default('') }}"
      role: "{{ 'aggregator' if 'dcn_aggregator' in group_names else 'node' }}"
      bundle: "{{ inventory_dir }}/{{ dcn_bundle }}"
      settings: "{{ root }}/etc/dcn/{{ role }}/{{ role }}.toml"
      ask_node: ["{{ root }}/opt/dcn/bin/dcn", status, --json, "{{ settings }}"]
      forced: "{{ dcn_force | default(false) | bool }}"
      tries: "{{ [(dcn_wait_s | default(120) | int) // 2, 1] | max }}"
      # Names the wheel with which this service was last seen healthy.
      note: "{{ root }}/var/cache/dcn/{{ role }}.healthy"
      new_software: "{{ dcn_wheel is defined and noted is changed }}"
    tasks:
      - name: Find the wheel
        ansible.builtin.stat:
          path: "{{ dcn_wheel }}"
          follow: true
        register: wheel
        when: dcn_wheel is defined
        delegate_to: localhost
        become: false
        run_once: true

      - name: Refuse a wheel that is not there
        ansible.builtin.fail:
          msg: "{{ dcn_wheel }}: no such wheel. Give its full path."
        when: dcn_wheel is defined and not (wheel.stat.isreg | default(false) and dcn_wheel.endswith('.whl'))

      - name: See whether this machine already runs it
        ansible.builtin.copy: &note
          content: "{{ wheel.stat.checksum }}"
          dest: "{{ note }}"
          mode: "0644"
        check_mode: true
        register: noted
        when: dcn_wheel is defined

      - name: Ask the node how it is
        ansible.builtin.command:
          argv: "{{ ask_node }}"
          expand_argument_vars: false
        register: before
        changed_when: false
        failed_when: false
        check_mode: false
        when: role == 'node'

      - name: Ask the other command nodes
        ansible.builtin.shell: >-
          test ! -e {{ (there ~ '/etc/dcn/node/node.toml') | quote }} ||
          {{ (there ~ '/opt/dcn/bin/dcn') | quote }} status
          {{ (there ~ '/etc/dcn/node/node.toml') | quote }}
        vars:
          there: "{{ hostvars[item].dcn_root | default('') }}"
        delegate_to: "{{ item }}"
        loop: "{{ groups.dcn_command_nodes | reject('eq', inventory_hostname) | list }}"
        register: others
        changed_when: false
        failed_when: false
        ignore_unreachable: true
        check_mode: false
        when: "'dcn_command_nodes' in group_names and before.rc == 0 and not forced"

      - name: Leave a command node running
        ansible.builtin.fail:
          msg: >-
            No other command node answers, so restarting this one would leave the fleet with none.
            Mend them first (--limit NAME), or add -e dcn_force=true.
        when:
          - others is not skipped
          - others.results | selectattr('rc', 'defined') | selectattr('rc', 'eq', 0) | list == []

      - name: Install
        when: not ansible_check_mode
        block:
          - name: Make a private folder
            ansible.builtin.tempfile:
              state: directory
              prefix: dcn.
            register: staging
            changed_when: false

          - name: Copy the bundle
            ansible.builtin.copy:
              src: "{{ bundle }}/"
              dest: "{{ staging.path }}/bundle/"
              mode: preserve
            diff: false
            changed_when: false

          - name: Copy the wheel
            ansible.builtin.copy:
              src: "{{ wheel.stat.path | realpath }}"
              dest: "{{ staging.path }}/{{ dcn_wheel | basename }}"
              mode: "0644"
            changed_when: false
            when: new_software | bool

          # Two sites behind one router, or one wrong address, must not swap their inverters.
          - name: Run the installer, unless this is another site's machine
            ansible.builtin.shell: |
              set -eu
              {% if role == 'node' and not forced %}
              present=$(grep -s -m 1 '^id = ' {{ settings | quote }}) || true
              if [ -n "$present" ] && [ "$present" != "$(grep -m 1 '^id = ' bundle/node.toml)" ]; then
                  echo "this machine is another site's ($present): check its address, or add -e dcn_force=true" >&2
                  exit 2
              fi
              {% endif %}
              {% if new_software | bool %}
              rm -f {{ note | quote }}
              sh bundle/install.sh bundle ./*.whl
              {% else %}
              sh bundle/install.sh bundle
              {% endif %}
            args:
              chdir: "{{ staging.path }}"
            environment:
              DCN_ROOT: "{{ root }}"
            register: installer
            changed_when: "'systemctl start)' not in installer.stdout"
        always:
          - name: Remove the private folder
            ansible.builtin.file:
              path: "{{ staging.path }}"
              state: absent
            changed_when: false
            when: staging.path is defined

      - name: Wait until the node reaches a command node, with every device that worked before
        ansible.builtin.command:
          argv: "{{ ask_node }}"
          expand_argument_vars: false
        vars:
          worked: >-
            {{ (before.stdout | from_json).devices | rejectattr('error') | map(attribute='id') | list
               if before.rc == 0 else [] }}
        register: after
        until:
          - after.rc == 0
          - (after.stdout | from_json).health != 'failing'
          - (after.stdout | from_json).uptime_s >= dcn_steady_s | default(10) | float
          - (after.stdout | from_json).devices | selectattr('error') | selectattr('id', 'in', worked) | list == []
        retries: "{{ tries }}"
        delay: 2
        changed_when: false
        when: role == 'node' and not ansible_check_mode

      - name: Wait until the aggregator hears a command node
        ansible.builtin.command:
          argv: ["{{ root }}/opt/dcn/bin/aggregator", health, --config, "{{ settings }}"]
          expand_argument_vars: false
        register: heard
        until: heard.rc == 0
        retries: "{{ tries }}"
        delay: 2
        changed_when: false
        when: role == 'aggregator' and not ansible_check_mode

      - name: Note the wheel, so that another run restarts nothing
        ansible.builtin.copy: *note
        when: new_software | bool and not ansible_check_mode

- name: Other nodes
  hosts: dcn_other_nodes
  # The size of each of the inventory's steps, among the hosts that --limit leaves.
  serial: >-
    {{ groups | select('match', 'dcn_step_') | map('extract', groups)
       | map('select', 'in', query('inventory_hostnames', ansible_limit | default('all')))
       | map('batch', dcn_batch | default(5) | int)
       | map('map', 'length') | map('list') | list | flatten or [1] }}
  <<: *install

- name: Aggregator
  hosts: dcn_aggregator
  <<: *install
