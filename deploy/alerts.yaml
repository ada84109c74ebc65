# Sample Prometheus rules. Name this file under rule_files, and scrape the proxy's /metrics/.
# Every replica reports the same accounts, so each rule takes the minimum or maximum over them.
groups:
  - name: context-relay
    rules:
      - alert: ComboOut
        expr: max by (combo) (context_relay_accounts_ready) == 0
        for: 1m
        labels: {severity: critical}
        annotations: {summary: "No account of {{ $labels.combo }} can serve."}

      - alert: ComboOnLastAccount
        expr: |
          max by (combo) (context_relay_accounts_ready) == 1
          and count by (combo) (max by (combo, account) (context_relay_account_state == 1)) > 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.combo }} is down to its last account."}

      - alert: ComboRunningOut
        expr: min by (combo) (context_relay_runs_out_in_seconds > 0) < 1800
        for: 2m
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.combo }} is forecast to run out in {{ $value | humanizeDuration }}."}

      - alert: AccountWithoutCredentials
        expr: max by (combo, account) (context_relay_account_state{state="missing_credentials"}) == 1
        for: 5m
        labels: {severity: warning}
        annotations: {summary: "The key or login of {{ $labels.account }} is missing or dead."}

      - alert: MovesAreCostly
        # Each move and each new compaction makes a provider read the history again, at the uncached price.
        expr: |
          sum by (combo) (increase(context_relay_cold_tokens_total[1h])) > 1000000
          and sum by (combo) (increase(context_relay_cold_tokens_total[1h]))
            / sum by (combo) (increase(context_relay_input_tokens_total[1h])) > 0.25
        labels: {severity: warning}
        annotations: {summary: "Moves and compactions made over a quarter of the input of {{ $labels.combo }} cold."}

      - alert: DailyCostHigh
        # In dollars. Set your own limit.
        expr: sum by (combo) (increase(context_relay_cost_dollars_total[1d])) > 500
        labels: {severity: warning}
        annotations: {summary: "{{ $labels.combo }} has cost {{ $value | humanize }} dollars in a day."}

      - alert: RelayDegraded
        # The second line sees a count from before the first scrape, which increase() does not.
        expr: |
          sum(increase(context_relay_degraded_requests_total[10m])) > 0
          or sum(context_relay_degraded_requests_total unless context_relay_degraded_requests_total offset 10m) > 0
        labels: {severity: warning}
        annotations: {summary: "Requests are served without Redis, or past an internal error. See the proxy's log."}
