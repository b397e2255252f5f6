{{/* A variable from an existing Secret. Takes its name, the Secret's, the key, and whether that may be missing. */}}
{{- define "tickwell.secretVariable" -}}
- name: {{ index . 0 }}
  valueFrom:
    secretKeyRef: {name: {{ index . 1 | quote }}, key: {{ index . 2 | quote }}{{ if index . 3 }}, optional: true{{ end }}}
{{- end }}

{{- define "tickwell.databaseSecret" -}}
{{ required "Set database.existingSecret to the name of a Secret that holds the database's address." .Values.database.existingSecret }}
{{- end }}

{{/* What one component runs with. Takes `root`, and `own`: the component's values, which win. */}}
{{- define "tickwell.options" -}}
{{ mergeOverwrite (dict "image" (deepCopy .root.Values.image)) (deepCopy .root.Values.pods) (deepCopy .own) | toYaml }}
{{- end }}

{{/* A pod's template, which ends inside its container. Takes `root`, `component`, `options` and `args`. */}}
{{- define "tickwell.pod" -}}
{{- $options := .options -}}
{{- $image := $options.image -}}
metadata:
  labels: {{- merge (include "tickwell.labels" . | fromYaml) ($options.labels | default dict) | toYaml | nindent 4 }}
  {{- with $options.annotations }}
  annotations: {{- toYaml . | nindent 4 }}
  {{- end }}
spec:
  {{- if eq .component "migrate" }}
  restartPolicy: Never
  {{- else }}
  topologySpreadConstraints:
    - topologyKey: kubernetes.io/hostname
      maxSkew: 1
      whenUnsatisfiable: ScheduleAnyway
      labelSelector:
        matchLabels: {{- include "tickwell.selector" . | nindent 10 }}
  {{- end }}
  terminationGracePeriodSeconds: {{ add $options.shutdownGraceSeconds 15 }}
  automountServiceAccountToken: {{ $options.automountServiceAccountToken }}
  # Links would add variables that start with TICKWELL_.
  enableServiceLinks: false
  securityContext: {{- toYaml $options.podSecurityContext | nindent 4 }}
  {{- with .root.Values.imagePullSecrets }}
  imagePullSecrets: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- range $field := list "serviceAccountName" "priorityClassName" "nodeSelector" "tolerations" "affinity" }}
  {{- with get $options $field }}
  {{ $field }}: {{- toYaml . | nindent 4 }}
  {{- end }}
  {{- end }}
  volumes: {{- prepend $options.volumes (dict "name" "tmp" "emptyDir" dict) | toYaml | nindent 4 }}
  containers:
    - name: tickwell
      {{- if $image.digest }}
      image: {{ print $image.repository "@" $image.digest | quote }}
      {{- else }}
      image: {{ print $image.repository ":" ($image.tag | default .root.Chart.AppVersion) | quote }}
      {{- end }}
      imagePullPolicy: {{ $image.pullPolicy }}
      # Your image may have another entry point.
      command: [tickwell]
      args: {{ toJson .args }}
      resources: {{- toYaml $options.resources | nindent 8 }}
      securityContext: {{- toYaml $options.securityContext | nindent 8 }}
      volumeMounts: {{- prepend $options.volumeMounts (dict "name" "tmp" "mountPath" "/tmp") | toYaml | nindent 8 }}
      {{- with $options.envFrom }}
      envFrom: {{- toYaml . | nindent 8 }}
      {{- end }}
{{- end }}

{{/* A container's `env`. Takes `options`, and `variables` as YAML. A name in `options.env` replaces one of those. */}}
{{- define "tickwell.env" -}}
{{- $given := dict -}}
{{- range .options.env }}{{ $_ := set $given .name true }}{{ end -}}
{{- $kept := list -}}
{{- range fromYamlArray .variables }}{{ if not (hasKey $given .name) }}{{ $kept = append $kept . }}{{ end }}{{ end -}}
{{ concat $kept .options.env | toYaml }}
{{- end }}
