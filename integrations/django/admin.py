"""A link to the dashboard on the admin's front page."""

from typing import Any

from django.contrib import admin
from django.http import HttpRequest
from django.urls import NoReverseMatch, URLPattern, path, reverse
from django.views.generic import RedirectView

from tickwell.integrations.django.models import Dashboard


@admin.register(Dashboard)
class DashboardLink(admin.ModelAdmin):  # type: ignore[type-arg]
    def get_urls(self) -> list[URLPattern]:
        view = self.admin_site.admin_view(RedirectView.as_view(pattern_name="tickwell:dashboard"))
        return [path("", view, name="tickwell_dashboard_changelist")]

    def has_module_permission(self, request: HttpRequest) -> bool:
        try:
            reverse("tickwell:dashboard")
        except NoReverseMatch:
            return False
        return super().has_module_permission(request)

    def has_add_permission(self, request: HttpRequest) -> bool:
        return False

    def has_delete_permission(self, request: HttpRequest, obj: Any = None) -> bool:
        return False
