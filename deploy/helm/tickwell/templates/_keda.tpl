{{/* Scales one worker group. Takes `root`, `component` and `options`. */}}
{{- define "tickwell.keda" -}}
{{- $name := print (include "tickwell.name" .root) "-" .component -}}
{{- $keda := .options.keda -}}
{{- if gt (int $keda.minReplicas) (int $keda.maxReplicas) }}
{{- fail (print "keda.minReplicas is above keda.maxReplicas for " .component ".") }}
{{- end -}}
{{- $served := "" -}}
{{- with .options.queues }}
{{- $literals := list }}
{{- range . }}{{ $literals = append $literals (replace "'" "''" . | squote) }}{{ end }}
{{- $served = print " and queue in (" (join ", " $literals) ")" }}
{{- end -}}
apiVersion: keda.sh/v1alpha1
kind: TriggerAuthentication
metadata: {{- include "tickwell.metadata" . | nindent 2 }}
spec:
  secretTargetRef:
    - parameter: connection
      name: {{ include "tickwell.databaseSecret" .root | quote }}
      key: {{ quote .root.Values.database.key }}
---
apiVersion: keda.sh/v1alpha1
kind: ScaledObject
metadata: {{- include "tickwell.metadata" . | nindent 2 }}
spec:
  scaleTargetRef:
    name: {{ $name }}
  minReplicaCount: {{ int $keda.minReplicas }}
  maxReplicaCount: {{ int $keda.maxReplicas }}
  triggers:
    - type: postgresql
      authenticationRef:
        name: {{ $name }}
      metadata:
        targetQueryValue: {{ int .options.concurrency | quote }}
        # Running jobs count, so that there are slots for them. Which pod goes is still Kubernetes' choice.
        query: |
          select count(*) from (
              select from tickwell.job_queue where status = 'running'{{ $served }}
              union all
              select from tickwell.job_queue
              where status in ('pending', 'failed') and held_for is null and (gate is null or gate = 'open')
                  and run_at <= now() and queue not in (select queue from tickwell.paused_queues){{ $served }}
              limit {{ max 10000 (mul .options.concurrency $keda.maxReplicas) }}
          ) as work
{{- end }}
