//! Finds the sites' names on a command line that will not do what they seem to.

use blockferry_model::{failure::Result, names::SiteName};
use blockferry_proto::SiteSummary;

use super::Session;

impl Session {
    /// `--site` names this site, but is easily taken for the site that a command is about.
    pub(super) fn typed_site(&self) -> Option<&SiteName> {
        self.site.as_ref().filter(|_| self.typed.has("site") && !self.is_alone())
    }

    /// The site that `--site` names, if that is a daemon's and its library is not the one at hand.
    pub(super) async fn mistaken_site(&self) -> Result<Option<SiteSummary>> {
        let Some(site) = self.typed_site() else { return Ok(None) };
        if self.existing_agent()?.is_some() { Ok(None) } else { self.served_site(site).await }
    }

    /// `instead` says how to name another site to this command.
    pub(super) async fn warn_of_mistaken_site(&self, instead: &str) -> Result<()> {
        if let Some(SiteSummary { name: site, .. }) = self.mistaken_site().await? {
            self.output.warn(format!(
                "--site names this machine's library, which is not the one that {site} serves; {instead}"
            ));
        }
        Ok(())
    }

    /// None unless it runs a daemon.
    pub(super) async fn served_site(&self, site: &SiteName) -> Result<Option<SiteSummary>> {
        let sites = self.patience.persist(|| self.tracker.sites()).await?;
        Ok(sites.into_iter().find(|known| known.daemon && known.name == site.as_str()))
    }

    /// A site may join later, or have been forgotten, so a script may be right to ask after it.
    pub(super) async fn warn_of_unknown_sites(&self, asked: &[SiteName]) -> Result<()> {
        if asked.is_empty() || self.is_alone() {
            return Ok(());
        }
        let known: Vec<_> =
            self.patience.persist(|| self.tracker.sites()).await?.into_iter().map(|site| site.name).collect();
        for site in asked.iter().filter(|site| !known.iter().any(|name| name == site.as_str())) {
            let some = known[..known.len().min(20)].join(", ");
            self.output.warn(format!("the tracker knows no site called {site} (it knows: {some})"));
        }
        Ok(())
    }
}
