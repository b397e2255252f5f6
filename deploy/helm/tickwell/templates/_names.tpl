{{/* At most 30 characters, which leaves room for a group's name and for the prefix that KEDA gives its autoscaler. */}}
{{- define "tickwell.name" -}}
{{- $name := contains "tickwell" .Release.Name | ternary .Release.Name (print .Release.Name "-tickwell") | replace "." "-" -}}
{{- if gt (len $name) 30 -}}
{{ trunc 21 $name | trimSuffix "-" }}-{{ sha256sum $name | trunc 8 }}
{{- else -}}
{{ $name }}
{{- end -}}
{{- end }}

{{/* These three take `root` and `component`. */}}
{{- define "tickwell.selector" -}}
app.kubernetes.io/name: tickwell
app.kubernetes.io/instance: {{ quote .root.Release.Name }}
app.kubernetes.io/component: {{ .component }}
{{- end }}

{{- define "tickwell.labels" -}}
{{ include "tickwell.selector" . }}
app.kubernetes.io/managed-by: {{ .root.Release.Service }}
helm.sh/chart: {{ print .root.Chart.Name "-" .root.Chart.Version | replace "+" "_" }}
{{- end }}

{{/* Also takes `labels`. */}}
{{- define "tickwell.metadata" -}}
name: {{ include "tickwell.name" .root }}-{{ .component }}
namespace: {{ quote .root.Release.Namespace }}
labels: {{- merge (include "tickwell.labels" . | fromYaml) (.labels | default dict) | toYaml | nindent 2 }}
{{- end }}
