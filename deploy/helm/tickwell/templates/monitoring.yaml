{{- if .Values.serviceMonitor.enabled }}
{{- $monitor := .Values.serviceMonitor }}
{{- $web := dict "root" . "component" "web" "labels" $monitor.labels -}}
apiVersion: monitoring.coreos.com/v1
kind: ServiceMonitor
metadata: {{- include "tickwell.metadata" $web | nindent 2 }}
spec:
  selector:
    matchLabels: {{- include "tickwell.selector" $web | nindent 6 }}
  endpoints:
    - port: http
      path: /metrics
      interval: {{ $monitor.interval }}
      authorization:
        credentials:
          name: {{ required "serviceMonitor needs tokens.existingSecret, with a read token." .Values.tokens.existingSecret | quote }}
          key: {{ quote .Values.tokens.readKey }}
{{- if $monitor.alertRules }}
{{- /* Each series is narrowed to this release, or two releases would each raise the other's alerts. The operator names the job after the Service. */}}
{{- $scope := printf "job=\"%s-web\", namespace=\"%s\"" (include "tickwell.name" .) .Release.Namespace }}
{{- $series := `\b(tickwell[_:][\w:]+|up\b)` }}
{{- $rules := .Files.Get "files/alerts.yml" | fromYaml }}
{{- range required "files/alerts.yml must be a link to, or a copy of, deploy/prometheus/alerts.yml." $rules.groups }}
{{- range .rules }}
{{- $narrowed := regexReplaceAll (print $series `\{?`) .expr (print "${0}{" $scope "}") }}
{{- $_ := set . "expr" (replace (print "{{" $scope "}") (print "{" $scope ", ") $narrowed) }}
{{- end }}
{{- end }}
---
apiVersion: monitoring.coreos.com/v1
kind: PrometheusRule
metadata: {{- include "tickwell.metadata" $web | nindent 2 }}
spec: {{- toYaml $rules | nindent 2 }}
{{- end }}
{{- end }}
