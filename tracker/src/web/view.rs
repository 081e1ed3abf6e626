//! What a visitor has asked to see, as the query of the page's address.

use blockferry_model::image::Image;

use crate::analysis::tree::Measure;

/// Images on one page. The heat map and the tree are of these.
pub(super) const PAGE: usize = 40;

#[derive(Clone, Debug, PartialEq, Eq)]
pub(super) struct View {
    pub(super) find: String,
    pub(super) site: String,
    /// From 1.
    pub(super) page: usize,
    pub(super) by: Measure,
}

impl View {
    /// What makes no sense is passed over, as browsers and links add things of their own.
    pub(super) fn parse(query: &str) -> Self {
        let mut view = Self { find: String::new(), site: String::new(), page: 1, by: Measure::Offset };
        for (key, value) in form_urlencoded::parse(query.as_bytes()) {
            match &*key {
                "find" => view.find = value.trim().into(),
                "site" => view.site = value.into(),
                "page" => view.page = value.parse().unwrap_or(1).max(1),
                "by" if value == "content" => view.by = Measure::Content,
                _ => {}
            }
        }
        view
    }

    pub(super) fn is_filtered(&self) -> bool {
        !self.find.is_empty() || !self.site.is_empty()
    }

    pub(super) fn shows(&self, image: &Image) -> bool {
        let find = self.find.to_lowercase();
        let mut names = image
            .description
            .names
            .iter()
            .map(|name| name.as_str())
            .chain(image.tags.iter().map(|tag| tag.as_str()));
        (image.id.to_string().starts_with(&find) || names.any(|name| name.to_lowercase().contains(&find)))
            && (self.site.is_empty() || image.sites.keys().any(|site| site.as_str() == self.site))
    }

    pub(super) fn turned(&self, pages: isize) -> String {
        Self { page: self.page.saturating_add_signed(pages), ..self.clone() }.link()
    }

    pub(super) fn at_site(&self, site: &str) -> String {
        Self { site: site.into(), page: 1, ..self.clone() }.link()
    }

    pub(super) fn measured(&self, by: Measure) -> String {
        Self { by, ..self.clone() }.link()
    }

    fn link(&self) -> String {
        let page = if self.page > 1 { self.page.to_string() } else { String::new() };
        let by = if self.by == Measure::Content { "content" } else { "" };
        let pairs = [("find", &*self.find), ("site", &self.site), ("page", &page), ("by", by)];
        let given = pairs.into_iter().filter(|(_, value)| !value.is_empty());
        format!("?{}", form_urlencoded::Serializer::new(String::new()).extend_pairs(given).finish())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_link_keeps_the_search_as_text() {
        let view =
            View { find: "a&page=9 #é\"".into(), site: "paris".into(), page: 2, by: Measure::Content };
        assert_eq!(View::parse(&view.turned(1)[1..]), View { page: 3, ..view });
    }
}
