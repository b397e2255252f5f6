"""`path("tickwell/", include("tickwell.integrations.django.urls"))`."""

from django.urls import path

from tickwell.integrations.django.views import dashboard

app_name = "tickwell"
urlpatterns = [path("", dashboard, name="dashboard"), path("<path:page>", dashboard, name="dashboard")]
