{{- if .Values.web.enabled }}
{{- $options := include "tickwell.options" (dict "root" . "own" .Values.web) | fromYaml }}
{{- $node := dict "root" . "component" "web" "options" $options "args" (list "web" "--host" "0.0.0.0" "--port" "8000") }}
{{- include "tickwell.node" $node }}
---
apiVersion: v1
kind: Service
metadata: {{- include "tickwell.metadata" $node | nindent 2 }}
  {{- with .Values.service.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  type: {{ .Values.service.type }}
  selector: {{- include "tickwell.selector" $node | nindent 4 }}
  ports:
    - {name: http, port: {{ int .Values.service.port }}, targetPort: http}
{{- else if or .Values.ingress.enabled .Values.serviceMonitor.enabled }}
{{- fail "ingress and serviceMonitor need web.enabled." }}
{{- end }}
