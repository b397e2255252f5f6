{{- if .Values.migration.enabled }}
{{- $options := include "tickwell.options" (dict "root" . "own" .Values.migration) | fromYaml }}
{{- $node := dict "root" . "component" "migrate" "options" $options "args" (list "migrate") }}
{{- $secret := $options.existingSecret | default (include "tickwell.databaseSecret" .) }}
{{- $key := empty $options.existingSecret | ternary .Values.database.key $options.key }}
{{- $variables := include "tickwell.secretVariable" (list "DATABASE_URL" $secret $key false) -}}
# It runs before anything else of the release exists, so it may refer to nothing that the chart makes.
apiVersion: batch/v1
kind: Job
metadata: {{- include "tickwell.metadata" $node | nindent 2 }}
  annotations:
    helm.sh/hook: pre-install,pre-upgrade
    # A failed one stays, for its log.
    helm.sh/hook-delete-policy: before-hook-creation,hook-succeeded
spec:
  backoffLimit: 3
  template: {{- include "tickwell.pod" $node | nindent 4 }}
          env: {{- include "tickwell.env" (dict "options" $options "variables" $variables) | nindent 12 }}
{{- end }}
