//! The calls that issue, list and revoke certificates.

use std::{sync::Arc, time::Duration};

use blockferry_common::net::{Access, Identity, Role, Serial, access};
use blockferry_model::{
    failure::{Kind, Result, fixed, required},
    names::SiteName,
    time::Timestamp,
};
use blockferry_proto::{
    CertificateSummary, Certified, CertifyRequest, InviteReply, InviteRequest, authority_server,
    certify_request::Proof,
};
use clap::ValueEnum;
use tonic::Request;

use super::{
    gate::caller,
    replies::{Reply, unary},
    shared::SharedCatalog,
};
use crate::{
    authority::{self, Authority, LONGEST_LIFE, Register},
    catalog::{
        self, Catalog, certificates, invitations, revocations,
        rows::{Certificate, Invited},
    },
    issuers::Issuers,
};

#[derive(Clone)]
pub(crate) struct AuthorityService {
    pub(super) catalog: SharedCatalog,
    pub(super) authority: Option<Arc<Authority>>,
    pub(super) issuers: Option<Arc<Issuers>>,
}

#[tonic::async_trait]
impl authority_server::Authority for AuthorityService {
    async fn certify(&self, request: Request<CertifyRequest>) -> Reply<Certified> {
        unary(self.issue(access(&request), request.into_inner())).await
    }
}

impl AuthorityService {
    async fn issue(&self, shown: Result<Access>, request: CertifyRequest) -> Result<Certified> {
        let (proof, key) = (required(request.proof)?, authority::requested_key(&request.signing_request)?);
        let absent = || Kind::Denied.because("this tracker has no authority; start it with --tls");
        let authority = self.authority.clone().ok_or_else(absent)?;
        let registrar = authority.clone();
        let identity = match proof {
            Proof::IdToken(token) => {
                let closed =
                    || Kind::Denied.because("this tracker takes no ID tokens; start it with --issuers FILE");
                let judged = self.issuers.as_ref().ok_or_else(closed)?.judge(&token, authority.id).await;
                let (identity, origin) =
                    judged.inspect_err(|failure| tracing::info!("refusing an ID token: {failure}"))?;
                let shown = shown.ok().flatten();
                tracing::info!(name = %identity.name, "certifying a job of {origin}");
                Some(
                    self.catalog
                        .run(move |catalog| {
                            certificates::for_job(catalog, &identity, &origin, shown.as_ref())
                        })
                        .await?,
                )
            }
            Proof::Secret(secret) => {
                let spend = move |catalog: &_| {
                    let certificate = invitations::spend(catalog, &secret, &request.signing_request)?;
                    tracing::info!(name = %certificate.identity.name, "a token has been spent");
                    registrar.note_issued(&certificate).map(|()| certificate.identity)
                };
                Some(self.catalog.run(spend).await?)
            }
            Proof::Renewal(_) => {
                let shown = required(shown?)?;
                let renew = move |catalog: &_| {
                    registrar
                        .issued(shown.serial())?
                        .iter()
                        .try_for_each(|noted| certificates::note(catalog, noted))?;
                    certificates::renew(catalog, &shown)
                };
                self.catalog.run(renew).await?
            }
        };
        let Some(identity) = identity else { return Ok(Certified::default()) };
        Ok(Certified {
            certificate: authority.sign(&identity, false, &key)?,
            authority: authority.certificate().into(),
        })
    }

    pub(super) async fn invite(&self, access: &Access, request: InviteRequest) -> Result<InviteReply> {
        let (terms, hash) = (required(request.terms)?, fixed(&request.secret_hash)?);
        let role = Role::from_str(&terms.role, false)
            .map_err(|_| Kind::Usage.because("this tracker knows no such role"))?;
        let [life, open_for] =
            [terms.life, request.open_for].map(|millis| Duration::from_millis(millis).min(LONGEST_LIFE));
        let (tags, sites) = (terms.tags.try_into()?, terms.sites.try_into()?);
        let identity = Identity { tags, sites, ..authority::identity(terms.name.parse()?, role, life) };
        tracing::info!(name = %identity.name, %role, by = caller(access), "inviting");
        let closes = identity.issued + open_for;
        let invited = Invited {
            certificate: Certificate::new(identity, terms.renewable),
            by: access.clone(),
            closes,
            spent_by: None,
        };
        self.catalog.run(move |catalog| invitations::open(catalog, hash, &invited)).await?;
        let authority = self.authority.as_ref().map(|authority| authority.id.0.into()).unwrap_or_default();
        Ok(InviteReply { authority, expires: closes.0 })
    }

    pub(super) async fn list(&self) -> Result<Vec<CertificateSummary>> {
        let this = self.clone();
        Ok(self.catalog.run(move |catalog| this.known(catalog)).await?.into_iter().map(summary).collect())
    }

    /// `tracker enroll` cannot write to the catalog of a tracker that runs, and leaves a note beside the key.
    fn known(&self, catalog: &Catalog) -> Result<Vec<(Certificate, Option<Timestamp>)>> {
        for noted in
            self.authority.as_ref().map(|authority| authority.all_issued()).transpose()?.iter().flatten()
        {
            certificates::note(catalog, noted)?;
        }
        catalog.read(certificates::all)
    }

    /// Returns whether the name is known to have been enrolled. A copy of the authority may have done so unseen.
    pub(super) async fn revoke_name(&self, access: &Access, name: SiteName) -> Result<bool> {
        tracing::info!(%name, by = caller(access), "revoking");
        let this = self.clone();
        self.catalog
            .run(move |catalog| {
                let noted =
                    this.authority.as_ref().map(|authority| authority.last(Register::Enrolled, &name));
                let issued = noted.transpose()?.flatten().max(catalog::authority::enrolled(catalog, &name)?);
                this.refuse(catalog, &name, issued.unwrap_or_default()).map(|_| issued.is_some())
            })
            .await
    }

    pub(super) async fn revoke_one(
        &self,
        access: &Access,
        name: SiteName,
        serial: Serial,
    ) -> Result<CertificateSummary> {
        tracing::info!(%name, %serial, by = caller(access), "revoking");
        let this = self.clone();
        self.catalog
            .run(move |catalog| {
                let mut known = this.known(catalog)?.into_iter().map(|(certificate, _)| certificate);
                let certificate =
                    known.find(|each| each.identity.name == name && each.identity.serial() == serial);
                let certificate = certificate.ok_or_else(|| {
                    Kind::NotFound.because(format!(
                        "{name} has no certificate {serial}; `tracker credentials {name}` lists them"
                    ))
                })?;
                let at = this.refuse(catalog, &revocations::name_of(serial)?, certificate.identity.issued)?;
                Ok(summary((certificate, Some(at))))
            })
            .await
    }

    fn refuse(&self, catalog: &Catalog, name: &SiteName, issued: Timestamp) -> Result<Timestamp> {
        // The clock may have been set back since.
        let at = Timestamp::now().max(issued);
        revocations::revoke(catalog, name, at)?;
        self.authority
            .iter()
            .try_for_each(|authority| authority.note(Register::Revoked, name, at))
            .map(|()| at)
    }
}

fn summary(
    (Certificate { identity, renewal, origin }, revoked): (Certificate, Option<Timestamp>),
) -> CertificateSummary {
    let (renewable, origin) = (renewal.is_some(), origin.map(Into::into));
    CertificateSummary { identity: identity.to_string(), renewable, origin, revoked: revoked.map(|at| at.0) }
}
