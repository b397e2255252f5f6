from django.contrib import admin
from django.urls import include, path

urlpatterns = [path("admin/", admin.site.urls), path("staff/jobs/", include("tickwell.integrations.django.urls"))]
